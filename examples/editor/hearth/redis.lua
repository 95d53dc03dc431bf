---@meta
-- Lets an editor follow require('hearth.redis') to the class in hearth.lua.

---@type hearth.lib.redis
local library
return library
