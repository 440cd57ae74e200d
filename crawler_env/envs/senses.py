"""An earlier home of `BOUND`."""

from crawler_env.envs.observations import BOUND as BOUND
