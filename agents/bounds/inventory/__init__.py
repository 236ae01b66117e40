"""The proved bound for oldest-first inventory. `docs/bounds.md` has the proof."""
