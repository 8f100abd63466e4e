"""The command that the `inputs` service of every saved Compose file runs.

It only starts the real program, as a shell wrapper would. Nothing imports it.
"""

import runpy

if __name__ == "__main__":
    runpy.run_module("whittlecdn.deploy.compose.staging", run_name="__main__")
