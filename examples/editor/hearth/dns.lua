---@meta
-- Lets an editor follow require('hearth.dns') to the class in hearth.lua.

---@type hearth.lib.dns
local library
return library
