import importlib
import os
import pkgutil

# Threads only slow BLAS down on matrices this small. It must be said before NumPy loads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from hypothesis import settings

import eigenguard

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# Hypothesis draws on the constants of whatever source is loaded. With all of it loaded from the
# start, a test gets the same examples whichever tests ran before it.
for module in pkgutil.walk_packages(eigenguard.__path__, "eigenguard."):
    if module.name != "eigenguard.__main__":
        importlib.import_module(module.name)
