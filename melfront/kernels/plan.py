"""Where models that were saved whole look for their plans."""

from melfront.config.plan import FramePlan, LogPlan, Plan

__all__ = ["FramePlan", "LogPlan", "Plan"]
