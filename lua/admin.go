package lua

type adminState struct{}

func bindAdmin(*runtime) {}
