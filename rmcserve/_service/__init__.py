"""The HTTP service.

app      routes: accept jobs, read them, stream their events
store    jobs and events in SQLite, the only state there is
runner   threads that take queued jobs and relay what their worker processes report
worker   a process that runs the driver
"""
