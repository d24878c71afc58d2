"""Logical replication of all tables carries the log, and the subscriber can take over."""

from collections.abc import Callable

from servers import Server, wait_for


def test_a_subscriber_takes_over(new_server: Callable[[], Server]) -> None:
    server = new_server().start("wal_level=logical", "wal_retrieve_retry_interval=50ms")
    source, target = server.create_database(), server.create_database(extension=False)
    publisher, subscriber = source.connect().load_shop(), target.connect()
    publisher.execute("INSERT INTO orders VALUES (30, 3)")
    target.psql(stdin=source.run("pg_dump", "--schema-only").stdout)

    publisher.execute("CREATE PUBLICATION everything FOR ALL TABLES")
    assert "subscriber" in publisher.notices[-1]
    publisher.execute("SELECT pg_create_logical_replication_slot('copy', 'pgoutput')")
    subscriber.execute(f"""
        CREATE SUBSCRIPTION copy CONNECTION 'host={server.host} dbname={source.name} user=postgres'
        PUBLICATION everything WITH (create_slot = false)""")
    wait_for(subscriber, "SELECT bool_and(srsubstate IN ('s', 'r')) FROM pg_subscription_rel")

    publisher.execute("DELETE FROM customers WHERE id = 1")
    wait_for(subscriber, "SELECT count(*) = 2 FROM aic_log")
    for db in (subscriber, publisher):
        db.execute("ALTER TABLE lines RENAME order_id TO order_no")
    publisher.execute("DELETE FROM aic_log WHERE id = 1")
    wait_for(subscriber, "SELECT ARRAY(SELECT log_id FROM aic_private.log_actions) = '{2, 2}'")
    assert subscriber.rows("TABLE aic_log") == publisher.rows("TABLE aic_log")

    subscriber.execute("DROP SUBSCRIPTION copy")
    subscriber.execute("INSERT INTO customers VALUES (1); SELECT aic_undo(2)")
    subscriber.execute("DELETE FROM customers WHERE id = 2")
    assert subscriber.ids("customers orders lines aic_log") == [1, 2, 3, 4, 10, 100]
