-- Redis runs Lua 5.1 and adds these names.
std = "lua51"
read_globals = { "ARGV", "KEYS", "cmsgpack", "redis" }

-- The released script, kept for tests, gets `clock` from a line that is put before it.
files["src/store/redis/released"] = { read_globals = { "clock" } }
