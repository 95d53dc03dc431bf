---@meta
-- Lets an editor follow require('hearth.metrics') to the class in hearth.lua.

---@type hearth.lib.metrics
local library
return library
