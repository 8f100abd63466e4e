"""Why a request took as long as it did, from the agents' logs.

`lines` parses the logs. `history` follows each queue and server through them, in one pass.
`alignment` puts the servers' switches on the queue's clock, and `account` divides the request's
time by what its servers were doing. `wording`, `timeline` and `plot` show the result.
"""
