---@meta
-- Lets an editor follow require('hearth.ip') to the class in hearth.lua.

---@type hearth.lib.ip
local library
return library
