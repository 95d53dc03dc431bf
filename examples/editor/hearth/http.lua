---@meta
-- Lets an editor follow require('hearth.http') to the class in hearth.lua.

---@type hearth.lib.http
local library
return library
