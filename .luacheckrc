-- Redis runs Lua 5.1 and adds these names.
std = "lua51"
read_globals = { "ARGV", "KEYS", "cmsgpack", "redis" }

-- The released scripts are kept for tests, to the letter.
exclude_files = { "src/store/redis/released" }
