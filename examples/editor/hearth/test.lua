---@meta
-- Lets an editor follow require('hearth.test') to the class in hearth.lua.

---@type hearth.lib.test
local library
return library
