"""`python -m anova_gpu` is the `anova-gpu` command."""

import sys

from anova_gpu.cli import main

sys.exit(main())
