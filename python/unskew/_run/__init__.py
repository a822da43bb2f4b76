"""`python -m unskew run`: runs an unedited job with its writes held back, and makes a diff of its source.

`hooks` stands between the job and PySpark, and tells an observer of each action. In the first run that observer is
`diagnosing`, and `patch` makes the diff from its findings. For a proof the job runs twice more, under `proof`.
"""
