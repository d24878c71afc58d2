# The two written rows share no value, and meet only through a third table.

setup {
    CREATE TABLE banned (customer int PRIMARY KEY);
    CREATE TABLE orders (id int PRIMARY KEY, customer int UNIQUE);
    CREATE TABLE parcels (order_id int PRIMARY KEY);
    INSERT INTO orders VALUES (10, 1);
    DO $$ BEGIN PERFORM aic_define('s', 'banned b, orders(customer = b.customer) o,
        parcels(order_id = o.id) p => DELETE p'); END $$;
    DO $$ BEGIN PERFORM aic_enforce('s', 'repair'); END $$;
}

teardown {
    DO $$ BEGIN PERFORM aic_drop('s', true); END $$;
    DROP TABLE banned, orders, parcels;
}

session s1
setup { SET client_min_messages = warning; }
step rc1 { BEGIN ISOLATION LEVEL READ COMMITTED; }
step rr1 { BEGIN ISOLATION LEVEL REPEATABLE READ; }
step ser1 { BEGIN ISOLATION LEVEL SERIALIZABLE; }
step ban { INSERT INTO banned VALUES (1); }
step check1 { SET CONSTRAINTS ALL IMMEDIATE; }
step commit1 { COMMIT; }

session s2
setup { SET client_min_messages = warning; }
step rc2 { BEGIN ISOLATION LEVEL READ COMMITTED; }
step rr2 { BEGIN ISOLATION LEVEL REPEATABLE READ; }
step ser2 { BEGIN ISOLATION LEVEL SERIALIZABLE; }
step ship { INSERT INTO parcels VALUES (10); }
step check2 { SET CONSTRAINTS ALL IMMEDIATE; }
step commit2 { COMMIT; }
step show { TABLE parcels; }

permutation rc1 rc2 ban ship commit1 commit2 show
permutation rr1 rr2 ban ship commit1 commit2 show
permutation ser1 ser2 ban ship commit1 commit2 show

permutation rc1 rc2 ban ship commit2 commit1 show
permutation rr1 rr2 ban ship commit2 commit1 show
permutation ser1 ser2 ban ship commit2 commit1 show

permutation rc1 rc2 ban ship check1 commit2 commit1 show
permutation rr1 rr2 ban ship check1 commit2 commit1 show
permutation ser1 ser2 ban ship check1 commit2 commit1 show

permutation rc1 rc2 ban ship check2 commit1 commit2 show
permutation rr1 rr2 ban ship check2 commit1 commit2 show
permutation ser1 ser2 ban ship check2 commit1 commit2 show
