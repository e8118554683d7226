"""`run`: keep every account fresh until the process is stopped.

duty        a job that a thread repeats, whatever goes wrong
keeper      one account's duties: a quick look at the newest sales, and a pass over each stream
supervisor  the accounts' locks, the heartbeat and the calls to the monitor
"""
