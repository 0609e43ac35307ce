"""Which of a trial's random numbers serve for what. Seeded results depend on every value here."""

# Streams of the trial's key. Each takes two numbers, since a complex draw needs both.
START, SIGNALS, ROWS, DRIFT, CHOICES, IMPULSES, INPUT_NOISE, PAST_NOISE = range(0, 16, 2)
SWITCHES = IMPULSES + 1  # which are never complex

PAST, RECENT, MORE_PLANTS = 2, 3, 4  # rows of the start's table, after two plants

# Subkeys. Those from 1 on are the input's other channels.
NOISE, SOURCE_PATHS, FIRST_NODE = 0, 2**18, 2**20
