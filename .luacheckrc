-- Redis runs Lua 5.1 and adds these names.
std = "lua51"
globals = { "ARGV" }
read_globals = { "KEYS", "cmsgpack", "redis", "struct" }

-- The released scripts are kept for tests, to the letter.
exclude_files = { "src/store/redis/released" }
