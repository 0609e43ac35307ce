"""``identify`` and ``cancel``: fit a filter to a recording, with settings that suit its signals."""
