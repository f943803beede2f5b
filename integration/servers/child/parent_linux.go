package child

import "syscall"

// dieWithParent covers a test that panics or times out before its cleanup.
func dieWithParent() *syscall.SysProcAttr { return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} }
