package hooks

import (
	"slices"

	"github.com/hearthcache/hearth/lua/internal/core"
)

// The protocols implement most members of req and res. A test holds these lists to them.

func declareClasses(rt *core.Runtime) {
	for _, class := range []*core.Class{moduleClass(), hooksClass(), requestClass(), responseClass(), entryClass()} {
		rt.DeclareClass(class)
	}
}

const protocolType = `"dns"|"resp"|"http"`

func moduleClass() *core.Class {
	option := &core.Class{Name: "option", Type: "hearth.Option", Help: "Declares an option of a module.", Members: []core.Member{
		{Name: "default", Type: "any", Help: "The value until one is given."},
		{Name: "help", Type: "string", Help: "What it is for."},
		{Name: "type", Type: "string", Help: "string, number, integer, boolean, list, table, duration, size, path or subnets; by default that of the default."},
		{Name: "min", Type: "number|string", Help: "The least value."},
		{Name: "max", Type: "number|string", Help: "The greatest value."},
		{Name: "choices", Type: "string[]", Help: "The texts that are allowed."},
		{Name: "unit", Type: `"seconds"|"milliseconds"`, Help: "Makes a duration read back as a number of these, instead of as text."},
		{Name: "secret", Type: "boolean", Help: "Keeps the value out of help and errors."},
		{Name: "required", Type: "boolean", Help: "Fails a config that does not give it."},
	}}
	return &core.Class{
		Name: "M", Type: "hearth.Module", Open: true, Parts: []*core.Class{option},
		Help: "The table that a Lua module returns. Everything in it is optional.",
		Members: []core.Member{
			{Name: "hooks", Type: "hearth.Hooks", Help: "The functions that see requests: help('hooks')."},
			{Name: "options", Type: "table<string, hearth.Option>", Help: "Declares options, which are then checked, and read as M.NAME."},
			{Name: "protocols", Type: "(" + protocolType + ")[]", Help: "Where the hooks run; all by default."},
			{Name: "fail", Type: `"open"|"closed"`, Help: "With 'closed', a request whose hook fails is denied. With 'open', one whose wait fails goes on."},
			{Name: "deadline", Type: "number|string", Help: "How long each hook may run; '50ms' by default."},
			{Name: "help", Type: "string", Help: "What help(NAME) says."},
			{Name: "init", Usage: "()", Help: "Runs on load."},
			{Name: "config", Usage: "(options)", Help: "Receives the options of modules = { NAME = options }."},
			{Name: "deinit", Usage: "()", Help: "Runs on unload, reload and shutdown."},
		},
	}
}

func hooksClass() *core.Class {
	const req, withEntry, withResponse = "(req: hearth.Request)", "(req: hearth.Request, entry: hearth.Entry)", "(req: hearth.Request, res: hearth.Response)"
	return &core.Class{
		Name: "hooks", Type: "hearth.Hooks",
		Help: "The functions in a module's M.hooks. A hit meets request, hit, response and finish. A miss meets request, miss, admit, fetched, store, response and finish.",
		Members: []core.Member{
			{Name: hookRequest, Usage: req, Help: "Sees every request first. It may change it, decide it or wait."},
			{Name: hookHit, Usage: withEntry, Help: "An entry answers the request."},
			{Name: hookMiss, Usage: req, Help: "No entry answers it. It may decide the request or wait."},
			{Name: hookAdmit, Usage: req, Type: "boolean?, string?", Help: "Return false, and why, to serve without storing; or true to invite a Redis reply."},
			{Name: hookFetched, Usage: withResponse, Help: "Sees the origin's response before anything is decided about it. Changes are stored."},
			{Name: hookStore, Usage: withEntry, Type: "boolean?, string?", Help: "The response is about to be stored. Return false, and why, to keep it out."},
			{Name: hookResponse, Usage: withResponse, Help: "Sees each answer on its way to one client. Changes are never stored."},
			{Name: hookFinish, Usage: req, Help: "Sees every request last."},
			{Name: hookEvict, Usage: `(entry: hearth.Entry, reason: "size"|"expired"|"purged"|"replaced")`, Help: "An entry has left."},
		},
	}
}

func requestClass() *core.Class {
	return &core.Class{
		Name: "req", Type: "hearth.Request", Methods: true,
		Help: "The request that a hook is given. It works during the hook and its req:wait. A member of another protocol is nil.",
		Members: []core.Member{
			{Name: "protocol", Type: protocolType, Help: "Which cache the request is for."},
			{Name: "name", Type: "string", Help: "The domain with its final dot, the Redis key or the URL."},
			{Name: "client", Type: "string", Help: "The client's IP address, or '' if there is none."},
			{Name: "internal", Type: "boolean", Help: "Whether Hearth made the request itself."},
			{Name: "renewal", Type: "boolean", Help: "In admit: whether the response would replace an entry."},
			{Name: "ctx", Type: "table", Help: "A table that lasts for the request, shared by all modules."},
			{Name: "outcome", Type: `"hit"|"stale"|"miss"|"bypass"|"denied"|"answered"|"error"`, Help: "In response and finish."},
			{Name: "bypass", Usage: "(why)", Help: "Sends the request to the origin, past the cache."},
			{Name: "deny", Usage: "(why)", Help: "Refuses the request."},
			{Name: "answer", Usage: "(...)", Help: "Answers the request; the arguments depend on the protocol."},
			{Name: "vary", Usage: "(text)", Help: "Keeps a separate entry for each text. In request only."},
			{Name: "wait", Usage: "(f: function, timeout)", Help: "In request and miss: runs f after the hook, where it may wait. If f fails or passes the timeout, '1s' by default, the request is denied."},
			{Name: "qtype", Type: "string", Help: "DNS: the type asked for, such as 'AAAA'."},
			{Name: "qclass", Type: "string", Help: "DNS: the class, such as 'IN'."},
			{Name: "transport", Type: "string", Help: "DNS: how the query came."},
			{Name: "dnssec", Type: "boolean", Help: "DNS: whether the client asked for signatures."},
			{Name: "rcode", Type: "string", Help: "DNS: such as 'NXDOMAIN', in finish."},
			{Name: "command", Type: "string", Help: "RESP: the command, in upper case."},
			{Name: "args", Type: "string[]", Help: "RESP: the arguments after the command. Can be changed in request."},
			{Name: "keys", Type: "string[]", Help: "RESP: the keys among them."},
			{Name: "key_positions", Type: "integer[]", Help: "RESP: where in args the keys are."},
			{Name: "user", Type: "string", Help: "RESP: the authenticated user."},
			{Name: "db", Type: "integer", Help: "RESP: the selected database."},
			{Name: "method", Type: "string", Help: "HTTP: such as 'GET'."},
			{Name: "url", Type: "string", Help: "HTTP: the same as name."},
			{Name: "port", Type: "integer", Help: "HTTP: the port asked for."},
			{Name: "scheme", Type: "string", Help: "HTTP: 'http' or 'https'."},
			{Name: "host", Type: "string", Help: "HTTP: the host asked for."},
			{Name: "path", Type: "string", Help: "HTTP: the path as it was sent, without the query. Can be set in request."},
			{Name: "clean_path", Type: "string", Help: "HTTP: the path decoded, with dots and double slashes resolved. Judge access by this."},
			{Name: "query", Type: "string", Help: "HTTP: the query, without its '?'. Can be set in request."},
			{Name: "status", Type: "integer", Help: "HTTP: the response's status, in finish."},
			{Name: "header", Usage: "(name)", Type: "string?", Help: "HTTP: a request header, with repeated fields joined."},
			{Name: "headers", Usage: "()", Type: "table<string, string>", Help: "HTTP: a copy of all the headers, by names in lower case."},
			{Name: "set_header", Usage: "(name, value)", Help: "HTTP: replaces a header, or with nil removes it. In request only."},
			{Name: "cookie", Usage: "(name)", Type: "string?", Help: "HTTP: a cookie's value."},
			{Name: "param", Usage: "(name)", Type: "string?", Help: "HTTP: a query parameter, decoded."},
			{Name: "origin", Usage: "(url)", Help: "HTTP: sends the request to another origin, which has its own entries. In request only."},
			{Name: "share", Usage: "()", Help: "HTTP: lets a lifetime that the origin did not state apply although the request has a cookie or credentials."},
			{Name: "body", Usage: "()", Type: "string?, string?", Help: "HTTP: the body, or nil and why. In req:wait only."},
			{Name: "ignore_query", Usage: "(...)", Help: "HTTP: drops query parameters; 'utm_*' is a prefix. In request only."},
		},
	}
}

func responseClass() *core.Class {
	record := &core.Class{Name: "record", Type: "hearth.Record", Help: "A DNS record.", Members: []core.Member{
		{Name: "name", Type: "string", Help: "The owner, with its final dot."},
		{Name: "type", Type: "string", Help: "Such as 'A'."},
		{Name: "ttl", Type: "integer", Help: "Seconds."},
		{Name: "data", Type: "string", Help: "As a zone file has it."},
	}}
	return &core.Class{
		Name: "res", Type: "hearth.Response", Methods: true, Parts: []*core.Class{record},
		Help: "The response that the fetched and response hooks are given. Its fields can be set. A member of another protocol is nil.",
		Members: []core.Member{
			{Name: "rcode", Type: "string", Help: "DNS: such as 'NXDOMAIN'."},
			{Name: "records", Type: "hearth.Record[]", Help: "DNS: the answer section. A changed answer loses AD."},
			{Name: "value", Type: "any", Help: "RESP: the reply, in the form that req:answer takes."},
			{Name: "oversize", Type: "boolean", Help: "RESP: whether the reply is too large to read, so that value is nil."},
			{Name: "status", Type: "integer", Help: "HTTP: such as 200."},
			{Name: "header", Usage: "(name)", Type: "string?", Help: "HTTP: a response header, with repeated fields joined."},
			{Name: "headers", Usage: "()", Type: "table<string, string|string[]>", Help: "HTTP: a copy of all the headers, by names in lower case."},
			{Name: "set_header", Usage: "(name, value)", Help: "HTTP: replaces a header by a text or a list of them, or with nil removes it."},
			{Name: "body", Usage: "()", Type: "string?, string?", Help: "HTTP: the body, or nil and why. In fetched only."},
			{Name: "set_body", Usage: "(text)", Help: "HTTP: replaces the body. In fetched only."},
		},
	}
}

func entryClass() *core.Class {
	return &core.Class{
		Name: "entry", Type: "hearth.Entry", Methods: true, Help: "The entry that the hit, store and evict hooks are given.",
		Members: []core.Member{
			{Name: "protocol", Type: protocolType, Help: "Which cache it is in."},
			{Name: "name", Type: "string", Help: "As in req."},
			{Name: "ttl", Type: "number|string", Help: "Seconds for which it is fresh in all. Can be set in store, also as '5m'."},
			{Name: "remaining", Type: "number", Help: "Seconds for which it is still fresh."},
			{Name: "keep_stale", Type: "number|string", Help: "Seconds for which it is kept after it expires. Can be set in store."},
			{Name: "size", Type: "integer", Help: "Bytes."},
			{Name: "tags", Type: "string[]", Help: "What entry:tag and the protocol have added."},
			{Name: "refresh", Usage: "()", Type: "boolean", Help: "Fetches it again in the background. In hit only."},
			{Name: "tag", Usage: "(text)", Help: "Lets cache.clear({ tag = text }) find it. In store only."},
		},
	}
}

func hasMember(class *core.Class, name string) bool {
	return slices.ContainsFunc(class.Members, func(m core.Member) bool { return m.Name == name })
}
