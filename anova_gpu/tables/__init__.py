"""Files of rows, as people save them: in as typed Arrow tables, and out again."""

from anova_gpu.boundary.extras import import_extra

import_extra("pyarrow", "tables")  # or the modules here would fail without naming the cure
