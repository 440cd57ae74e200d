"""The search for the best sinusoidal gait and body, behind `crawler_env.optimize`."""
