"""An earlier name of `EpisodeRunner`."""

from crawler_env.envs.runner import EpisodeRunner

Arena = EpisodeRunner
