"""Runs Headgate and its companions as real processes on loopback.

A test takes the `box` fixture, a `Sandbox`, and hands it to whatever it starts. The sandbox stops them all
afterwards, and pytest shows their logs if the test failed. A store's `env` points a server at it:

    def test_the_fourth_hit_is_refused(box):
        server = Server(box, Redis(box).env).start()
        assert server.client.hits(4) == [OK, OK, OK, OVER_LIMIT]
"""
