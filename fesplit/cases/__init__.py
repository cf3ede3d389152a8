"""Case files: from TOML to a Problem, through the public interface alone."""
