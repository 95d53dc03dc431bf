---@meta
-- Lets an editor follow require('hearth.crypto') to the class in hearth.lua.

---@type hearth.lib.crypto
local library
return library
