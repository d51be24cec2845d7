"""Real TCP over a narrow line. What is sent is counted, and no time is."""

from concurrent.futures import ThreadPoolExecutor

from line import Line
from nodes import MIB, Transfer

SIZE = 4 * MIB


def test_a_narrow_line_at_either_end_is_not_flooded_and_costs_no_guard(swarm):
    swarm.servers(8)

    def carry(way):
        line = Line(swarm)
        line.limit(1000)
        narrow, wide = (swarm.node(h, unlisted=True) for h in [line.host, swarm.internet.server()])
        Transfer(*((narrow, wide) if way == "up" else (wide, narrow)), SIZE).finish()
        return line.carried(way) / SIZE, narrow.status("guards_used")

    with ThreadPoolExecutor() as pool:
        results = list(pool.map(carry, ["up", "down"]))
    print(results)
    # It is 1.27 with joining the swarm and fetching names. Each chunk that the kernel's TCP holds
    # up for long enough to be sent again adds 0.07.
    assert all(ratio < 1.6 and guards == 2 for ratio, guards in results), results
