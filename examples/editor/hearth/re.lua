---@meta
-- Lets an editor follow require('hearth.re') to the class in hearth.lua.

---@type hearth.lib.re
local library
return library
