package lua

type respState struct{}

func bindRESP(*runtime) {}
