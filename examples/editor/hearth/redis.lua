---@meta
-- Lets an editor follow require('hearth.redis') to the class in hearth.lua.

---@type hearth.redis
local library
return library
