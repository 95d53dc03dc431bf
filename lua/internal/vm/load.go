package vm

import (
	"errors"
	"fmt"
	"strings"

	lua "github.com/yuin/gopher-lua"
	"github.com/yuin/gopher-lua/parse"

	"github.com/hearthcache/hearth/engine/textfile"
)

// ErrIncomplete matches a syntax error that more input could complete.
var ErrIncomplete = errors.New("unexpected end of input")

type incompleteError struct{ cause *Error }

func (e incompleteError) Error() string   { return e.cause.Message }
func (e incompleteError) Unwrap() []error { return []error{e.cause, ErrIncomplete} }

// LoadFile compiles a file, however its editor encoded it. A relative path resolves
// in Options.Dir.
func (s *State) LoadFile(path string) (*lua.LFunction, error) {
	path = s.Resolve(path)
	source, err := textfile.Read(path, maxSourceBytes)
	if err != nil {
		return nil, err
	}
	if strings.HasPrefix(source, "#") {
		source = "--" + source
	}
	return s.LoadString(source, path)
}

// LoadString compiles source. Its errors, now and when it runs, start with name.
func (s *State) LoadString(source, name string) (*lua.LFunction, error) {
	proto, err := compile(source, name)
	if err != nil {
		return nil, err
	}
	s.link(proto)
	return s.L.NewFunctionFromProto(proto), nil
}

// CheckSyntax reports whether source compiles.
func CheckSyntax(source, name string) error {
	_, err := compile(source, name)
	return err
}

func compile(source, name string) (*lua.FunctionProto, error) {
	proto, err := compileWith(&literals{}, source, name)
	if errors.Is(err, errStandInInlined) {
		return compileWith(&literals{disabled: true}, source, name)
	}
	return proto, err
}

func compileWith(literals *literals, source, name string) (proto *lua.FunctionProto, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = &Error{Message: fmt.Sprintf("%s:1: cannot be compiled: %v", name, cause)}
		}
	}()
	p := &preparer{source: source, name: name}
	if err := p.run(); err != nil {
		return nil, err
	}
	chunk, err := parse.Parse(strings.NewReader(p.out.String()), name)
	if err != nil {
		return nil, syntaxError(err, p)
	}
	r := rewriter{literals: literals}
	if err := r.rewrite(chunk, name); err != nil {
		return nil, err
	}
	if proto, err = lua.Compile(chunk, name); err != nil {
		if failure, ok := errors.AsType[*lua.CompileError](err); ok {
			if failure.Line = literals.line(failure.Line); failure.Message == jumpTooLong {
				failure.Line, failure.Message = max(r.jumps.longestLine, 1), blockTooLong
			}
		}
		return nil, syntaxError(err, p)
	}
	if len(literals.replaced) > 0 {
		err = literals.restore(proto)
	}
	return proto, err
}

func errorAt(name string, line int, cause string) *Error {
	return &Error{Message: fmt.Sprintf("%s:%d: %s", name, line, cause)}
}

func syntaxError(err error, p *preparer) error {
	name := p.name
	var compiling *lua.CompileError
	if errors.As(err, &compiling) {
		return errorAt(name, compiling.Line, compiling.Message)
	}
	var parsing *parse.Error
	if !errors.As(err, &parsing) {
		return errorAt(name, 1, err.Error())
	}
	if parsing.Pos.Line == parse.EOF {
		return p.endedEarly()
	}
	cause := strings.ToLower(parsing.Message)
	if cause == "parse error" {
		cause = "syntax error"
	}
	token := strings.TrimPrefix(parsing.Token, localFunctionMark)
	return errorAt(name, parsing.Pos.Line, fmt.Sprintf("%s near '%s'", cause, token))
}

// link puts helper functions where rewrite left placeholders. As
// constants they are out of reach of setfenv and of scripts that replace globals.
func (s *State) link(proto *lua.FunctionProto) {
	for i, constant := range proto.Constants {
		if name, ok := constant.(lua.LString); ok && s.helpers[name] != nil {
			proto.Constants[i] = s.helpers[name]
		}
	}
	s.milliseconds.scan(proto)
	for _, inner := range proto.FunctionPrototypes {
		s.link(inner)
	}
}
