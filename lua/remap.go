package lua

type httpState struct{}

func bindHTTP(*runtime) {}
