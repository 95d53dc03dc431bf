package vm

import (
	"fmt"
	"math"
	"math/bits"
	"math/rand/v2"

	lua "github.com/yuin/gopher-lua"
)

func (s *State) patchMath() {
	source := rand.NewPCG(rand.Uint64(), rand.Uint64()) //nolint:gosec // math.random promises no secrecy
	random := rand.New(source)                          //nolint:gosec // as above
	library := s.library("math")
	library.RawSetString("huge", lua.LNumber(math.Inf(1)))
	s.L.SetFuncs(library, functions{
		"randomseed": func(L *lua.LState) int {
			source.Seed(math.Float64bits(checkNumber(L, 1)), 0)
			return 0
		},
		"random": func(L *lua.LState) int {
			if L.GetTop() == 0 {
				return push(L, lua.LNumber(random.Float64()))
			}
			low, high := 1.0, math.Trunc(checkNumber(L, L.GetTop()))
			if L.GetTop() > 1 {
				low = math.Trunc(checkNumber(L, 1))
			}
			if low > high {
				argumentError(L, L.GetTop(), "interval is empty")
			}
			return push(L, lua.LNumber(low+math.Floor(random.Float64()*(high-low+1))))
		},
		"log": func(L *lua.LState) int {
			result := math.Log(checkNumber(L, 1))
			if L.Get(2) != lua.LNil {
				result /= math.Log(checkNumber(L, 2))
			}
			return push(L, lua.LNumber(result))
		},
		"modf": func(L *lua.LState) int {
			whole, fraction := math.Modf(checkNumber(L, 1))
			if math.IsInf(whole, 0) {
				fraction = 0
			}
			return push(L, lua.LNumber(whole), lua.LNumber(fraction))
		},
	})
	library.RawSetString("mod", library.RawGetString("fmod"))
}

// openBit provides LuaJIT's bit library: 32 bits, with signed results.
func (s *State) openBit() {
	s.L.RegisterModule("bit", functions{
		"tobit":   func(L *lua.LState) int { return pushBits(L, checkBits(L, 1)) },
		"bnot":    func(L *lua.LState) int { return pushBits(L, ^checkBits(L, 1)) },
		"bswap":   func(L *lua.LState) int { return pushBits(L, bits.ReverseBytes32(checkBits(L, 1))) },
		"band":    foldBits(func(a, b uint32) uint32 { return a & b }),
		"bor":     foldBits(func(a, b uint32) uint32 { return a | b }),
		"bxor":    foldBits(func(a, b uint32) uint32 { return a ^ b }),
		"lshift":  shiftBits(func(x uint32, n int) uint32 { return x << n }),
		"rshift":  shiftBits(func(x uint32, n int) uint32 { return x >> n }),
		"arshift": shiftBits(func(x uint32, n int) uint32 { return uint32(int32(x) >> n) }), //nolint:gosec // the sign is the point
		"rol":     shiftBits(bits.RotateLeft32),
		"ror":     shiftBits(func(x uint32, n int) uint32 { return bits.RotateLeft32(x, -n) }),
		"tohex":   bitToHex,
	})
}

func checkBits(L *lua.LState, n int) uint32 {
	return uint32(int64(math.Mod(math.RoundToEven(checkNumber(L, n)), 1<<32))) //nolint:gosec // wraps by design
}

func pushBits(L *lua.LState, x uint32) int {
	return push(L, lua.LNumber(int32(x))) //nolint:gosec // wraps by design
}

func foldBits(combine func(a, b uint32) uint32) lua.LGFunction {
	return func(L *lua.LState) int {
		result := checkBits(L, 1)
		for i := 2; i <= L.GetTop(); i++ {
			result = combine(result, checkBits(L, i))
		}
		return pushBits(L, result)
	}
}

func shiftBits(shift func(x uint32, n int) uint32) lua.LGFunction {
	return func(L *lua.LState) int { return pushBits(L, shift(checkBits(L, 1), int(checkBits(L, 2)&31))) }
}

func bitToHex(L *lua.LState) int {
	digits, format := optInt(L, 2, 8), "%08x"
	if digits < 0 {
		digits, format = -digits, "%08X"
	}
	return push(L, lua.LString(fmt.Sprintf(format, checkBits(L, 1))[8-min(digits, 8):]))
}
