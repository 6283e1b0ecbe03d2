from tests.files.conftest import building, study  # noqa: F401  (fixtures)
