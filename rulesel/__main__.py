import os
import sys

if __name__ == "__main__":
    # `python -m` looks in the working folder first, where a `random.py` or a `pipelines/` would be taken for ours.
    if sys.path[0] == os.getcwd() != os.path.dirname(os.path.dirname(__file__)):
        del sys.path[0]
    from pipelines.cli import main

    sys.exit(main())
