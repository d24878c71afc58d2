# A rule without an equality join has no values to lock, and still holds.

setup {
    CREATE TABLE bookings (id int PRIMARY KEY, during int4range);
    DO $$ BEGIN PERFORM aic_define('s', 'bookings a, bookings b WHERE a.id < b.id AND a.during && b.during'); END $$;
    DO $$ BEGIN PERFORM aic_enforce('s', 'reject'); END $$;
}

teardown {
    DO $$ BEGIN PERFORM aic_drop('s', true); END $$;
    DROP TABLE bookings;
}

session s1
setup { SET client_min_messages = warning; }
step rc1 { BEGIN ISOLATION LEVEL READ COMMITTED; }
step rr1 { BEGIN ISOLATION LEVEL REPEATABLE READ; }
step ser1 { BEGIN ISOLATION LEVEL SERIALIZABLE; }
step book1 { INSERT INTO bookings VALUES (1, '[1,5)'); }
step check1 { SET CONSTRAINTS ALL IMMEDIATE; }
step commit1 { COMMIT; }

session s2
setup { SET client_min_messages = warning; }
step rc2 { BEGIN ISOLATION LEVEL READ COMMITTED; }
step rr2 { BEGIN ISOLATION LEVEL REPEATABLE READ; }
step ser2 { BEGIN ISOLATION LEVEL SERIALIZABLE; }
step book2 { INSERT INTO bookings VALUES (2, '[4,9)'); }
step commit2 { COMMIT; }
step show { TABLE bookings ORDER BY id; }

permutation rc1 rc2 book1 book2 commit1 commit2 show
permutation rr1 rr2 book1 book2 commit1 commit2 show
permutation ser1 ser2 book1 book2 commit1 commit2 show

permutation rc1 rc2 book1 book2 check1 commit2 commit1 show
permutation rr1 rr2 book1 book2 check1 commit2 commit1 show
permutation ser1 ser2 book1 book2 check1 commit2 commit1 show
