---@meta
-- Lets an editor follow require('hearth.encoding') to the class in hearth.lua.

---@type hearth.lib.encoding
local library
return library
