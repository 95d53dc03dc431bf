---@meta
-- Lets an editor follow require('hearth.dns') to the class in hearth.lua.

---@type hearth.dns
local library
return library
