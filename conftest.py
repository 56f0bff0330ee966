from importlib.util import find_spec

# Its examples are run as tests, which needs the extra.
collect_ignore = [] if find_spec("torch") else ["skpercept/torch"]
