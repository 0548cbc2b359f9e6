-- Redis runs Lua 5.1 and adds these names. `clock` comes from the line that script.rs puts before the script.
std = "lua51"
read_globals = { "ARGV", "KEYS", "cmsgpack", "redis", "clock" }
