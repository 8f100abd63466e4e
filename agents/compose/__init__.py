"""The two things that users' saved Compose files name by path, and that therefore never move.

They are the Dockerfile and the entry point of the `inputs` service. The generator of those files is
`whittlecdn.deploy.compose`.
"""
