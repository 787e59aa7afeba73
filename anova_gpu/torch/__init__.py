"""The grouped transform in PyTorch, with gradients in the coefficients and in the nodes."""

from anova_gpu.boundary.extras import import_extra

import_extra("torch", "torch")

from anova_gpu.torch.functional import transform  # noqa: E402
from anova_gpu.torch.layer import ANOVALayer  # noqa: E402

__all__ = ["ANOVALayer", "transform"]
