---@meta
-- Lets an editor follow require('hearth.metrics') to the class in hearth.lua.

---@type hearth.metrics
local library
return library
