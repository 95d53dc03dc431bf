package dns_test

import (
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

const editingModule = `
local M = { protocols = { 'dns' }, hooks = {} }
function M.hooks.request(req)
  if req.name == 'brief.example.com.' then req:wait(function() req:answer('192.0.2.44') end, 20000) end
end
function M.hooks.fetched(req, res)
  if req.name == 'www.example.com.' then res.records[1].data = '192.0.2.11' end
  if req.name == 'other.example.com.' and #res.records == 1 then res.rcode = 'NXDOMAIN' end
end
function M.hooks.response(req, res)
  if req.transport == 'tcp' then table.insert(res.records, { type = 'TXT', data = res.rcode }) end
end
return M
`

func TestLuaWaitsAndEditsAnswers(t *testing.T) {
	t.Parallel()
	origin := startExample(t)
	h := start(t, "modules = { 'edit' }"+forwardAll(origin), harness.File("modules/edit.lua", editingModule))
	for range 2 {
		h.want("brief.example.com", "192.0.2.44")
		h.want("www.example.com +tcp", `192.0.2.11 "NOERROR"`)
		h.want("www.example.com", "192.0.2.11")
		h.want("other.example.com", "NXDOMAIN")
	}
	wantCount(t, origin, "www.example.com", 1)
	wantCount(t, origin, "other.example.com", 1)
}
