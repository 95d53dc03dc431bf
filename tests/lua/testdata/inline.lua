-- Loads a module that is written in the test itself: inline{ request = function(req) ... end }.
return function(hooks, fields, name)
  local M = fields or {}
  M.hooks, name = hooks, name or 'm'
  package.preload[name] = function() return M end
  modules.load(name)
  return M
end
