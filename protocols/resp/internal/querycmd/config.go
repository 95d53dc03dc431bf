package querycmd

import (
	"bytes"
	"path"
	"strconv"
	"strings"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

// IsParameter reports whether a parameter of CONFIG is one of the module.
func IsParameter(name []byte) bool {
	return len(name) >= len(cacheModule) && wire.Is(name[:len(cacheModule)], cacheModule)
}

// SetsParameter reports whether the names and values of CONFIG SET have one of the module.
func SetsParameter(pairs [][]byte) bool {
	for i := 0; i+1 < len(pairs); i += 2 {
		if IsParameter(pairs[i]) {
			return true
		}
	}
	return false
}

// ConfigGet adds the module's options to Redis's reply, if Redis has allowed the command.
func (s Commands) ConfigGet(args [][]byte, reply []byte, protocol int) []byte {
	slot, loaded := s.Engine.Modules().Slot(cacheModule)
	theirs, err := wire.Parse(reply)
	if !loaded || err != nil || theirs.IsError() {
		return reply
	}
	var members []byte
	for _, item := range theirs.Items {
		members = append(members, item.Raw...)
	}
	pairs := len(theirs.Items) / 2
	for _, option := range slot.Options {
		name := cacheModule + "_" + option.Name
		for _, pattern := range args[2:] {
			if matched, _ := path.Match(strings.ToLower(string(pattern)), name); matched && IsParameter(pattern) {
				members = wire.AppendBulk(wire.AppendBulk(members, name), parameterText(option, slot.Settings))
				pairs++
				break
			}
		}
	}
	return append(wire.AppendMap(nil, pairs, protocol), members...)
}

func parameterText(option engine.Option, settings engine.Settings) string {
	switch option.Type {
	case engine.ListOption:
		return strings.Join(settings.Texts(option.Name), " ")
	case engine.TextOption:
		return settings.Text(option.Name)
	case engine.DurationOption:
		return strconv.FormatInt(settings.Duration(option.Name).Milliseconds(), 10)
	case engine.SizeOption:
		return strconv.FormatInt(settings.Int(option.Name), 10)
	default:
		return settings.Value(option.Name).String()
	}
}

// ConfigSet changes the module's options. Redis has been sent the command too: it
// complains of the unknown name, and changes nothing, only if the user may run it.
func (s Commands) ConfigSet(args [][]byte, reply []byte) []byte {
	slot, loaded := s.Engine.Modules().Slot(cacheModule)
	allowed := bytes.HasPrefix(reply, []byte("-ERR Unknown option")) || bytes.HasPrefix(reply, []byte("-ERR Unsupported CONFIG parameter"))
	if !loaded || !allowed {
		return reply
	}
	var changes []engine.Field
	for pairs := args[2:]; len(pairs) >= 2; pairs = pairs[2:] {
		name, ours := strings.CutPrefix(strings.ToLower(string(pairs[0])), cacheModule+"_")
		if !ours {
			return wire.Error("ERR CONFIG SET failed - set the query_cache_* parameters in a command of their own")
		}
		value := engine.Text(string(pairs[1]))
		if option, _ := slot.Options.Find(name); option.Type == engine.ListOption {
			value = engine.Texts(strings.Fields(string(pairs[1]))...)
		}
		changes = append(changes, engine.Field{Name: name, Value: value})
	}
	if err := s.Engine.EditModules(func(l *engine.Lineup) error { return l.Configure(cacheModule, changes) }); err != nil {
		return wire.Error("ERR CONFIG SET failed - " + err.Error())
	}
	return wire.AppendOK(nil)
}
