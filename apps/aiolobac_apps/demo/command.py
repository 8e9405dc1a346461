"""The grammar of `aiolobac demo`."""

from aiolobac_apps.shell.options import Seed


def demo(seed: Seed = 0) -> None:
    """Watch a simulated trunk at work. It needs no hardware."""
    from aiolobac_apps.demo.sections import demo
    from aiolobac_apps.shell.runner import run

    run(demo(seed))
