"""The tag of a wheel that holds the kernel."""

from packaging import tags


def wheel_tag(free_threaded: bool) -> str:
    """The first tag that pip accepts here, but for those that promise to run on other distributions of Linux."""
    best = next(tag for tag in tags.sys_tags() if not tag.platform.startswith(("manylinux", "musllinux")))
    return str(best) if free_threaded else f"cp311-abi3-{best.platform}"
