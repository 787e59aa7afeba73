"""The paper's API: fit given terms at nodes in the unit cube, and choose among such fits."""
