from .exporting import export as export
from .playing import record_episode as record_episode
from .policy import Policy as Policy, load_policy as load_policy
from .sb3 import make_sb3_env as make_sb3_env
from .training import train as train
