"""What setup.py does to compile the engine: it has mypyc write C, patches that C, and builds it."""


class PatchError(RuntimeError):
    """mypyc's output is not what a patch expects, so the build must not go on."""

    def __init__(self, detail: str) -> None:
        super().__init__(f"mypyc's output has changed, and tools/buildlib must follow it: {detail}")
