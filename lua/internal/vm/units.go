package vm

import (
	"math"

	lua "github.com/yuin/gopher-lua"
)

const millisecondsPerSecond, millisecondsPerMinute = 1000, 60000

// millisecondUses is how loaded code uses the globals sec, minute, hour and day,
// which count milliseconds. Their products are plain numbers, so only the code can
// tell 30 * sec from 30000 seconds.
type millisecondUses struct {
	used bool
	// seconds holds the products of sec and a literal.
	seconds map[float64]bool
}

func (m *millisecondUses) scan(proto *lua.FunctionProto) {
	const mostProducts = 10000
	for pc, word := range proto.Code {
		read := instruction(word)
		if read.op() != lua.OP_GETGLOBAL || read.bx() >= len(proto.Constants) {
			continue
		}
		switch proto.Constants[read.bx()] {
		case lua.LString("minute"), lua.LString("hour"), lua.LString("day"):
			m.used = true
		case lua.LString("sec"):
			if m.used = true; m.seconds == nil {
				m.seconds = map[float64]bool{}
			}
			if len(m.seconds) < mostProducts {
				m.seconds[factorAt(proto, pc+1)*millisecondsPerSecond] = true
			}
		}
	}
}

// factorAt returns the literal that the instruction at pc multiplies by, or else 1.
func factorAt(proto *lua.FunctionProto, pc int) float64 {
	if next := instruction(proto.Code[pc]); next.op() == lua.OP_MUL && max(next.b(), next.c()) > lastRegister {
		if factor, ok := proto.Constants[max(next.b(), next.c())&lastRegister].(lua.LNumber); ok {
			return float64(factor)
		}
	}
	return 1
}

// LooksLikeMilliseconds reports whether code has probably made n from sec, minute, hour or day.
func LooksLikeMilliseconds(L *lua.LState, n float64) bool {
	m := &threadOf(L).state.milliseconds
	return m.used && n > 0 && (m.seconds[n] || math.Mod(n, millisecondsPerMinute) == 0)
}
