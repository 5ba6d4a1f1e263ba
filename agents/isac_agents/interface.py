"""What the command may use besides the public names. It is not public, and needs no torch."""

from isac_agents.benchmark.aggregate import Row, grouped
from isac_agents.benchmark.folder import holds_benchmark
from isac_agents.benchmark.plan import default_episodes
from isac_agents.benchmark.run import write_tables
from isac_agents.benchmark.user_policy import pack_policy
from isac_agents.isolation import isolated
from isac_agents.storage import csv_bytes, finite, write_atomically, write_output
from isac_agents.tuning import make_settings

__all__ = [
    "Row",
    "csv_bytes",
    "default_episodes",
    "finite",
    "grouped",
    "holds_benchmark",
    "isolated",
    "make_settings",
    "pack_policy",
    "write_atomically",
    "write_output",
    "write_tables",
]
