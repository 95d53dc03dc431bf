package lua

type dnsState struct{}

func bindDNS(*runtime) {}
