# Each removes one of the two rows that match a negated literal.

setup {
    CREATE TABLE teams (id int PRIMARY KEY);
    CREATE TABLE members (id int PRIMARY KEY, team int);
    CREATE INDEX ON members (team);
    INSERT INTO teams VALUES (1), (2);
    INSERT INTO members VALUES (10, 1), (11, 1), (20, 2);
    DO $$ BEGIN PERFORM aic_define('s', 'teams t, NOT members(team = t.id) => DELETE t'); END $$;
    DO $$ BEGIN PERFORM aic_enforce('s', 'repair'); END $$;
}

teardown {
    DO $$ BEGIN PERFORM aic_drop('s', true); END $$;
    DROP TABLE teams, members;
}

session s1
setup { SET client_min_messages = warning; }
step rc1 { BEGIN ISOLATION LEVEL READ COMMITTED; }
step rr1 { BEGIN ISOLATION LEVEL REPEATABLE READ; }
step ser1 { BEGIN ISOLATION LEVEL SERIALIZABLE; }
step leave { DELETE FROM members WHERE id = 10; }
step check1 { SET CONSTRAINTS ALL IMMEDIATE; }
step commit1 { COMMIT; }

session s2
setup { SET client_min_messages = warning; }
step rc2 { BEGIN ISOLATION LEVEL READ COMMITTED; }
step rr2 { BEGIN ISOLATION LEVEL REPEATABLE READ; }
step ser2 { BEGIN ISOLATION LEVEL SERIALIZABLE; }
step move { UPDATE members SET team = 2 WHERE id = 11; }
step commit2 { COMMIT; }
step show { TABLE teams ORDER BY id; }

permutation rc1 rc2 leave move commit1 commit2 show
permutation rr1 rr2 leave move commit1 commit2 show
permutation ser1 ser2 leave move commit1 commit2 show

permutation rc1 rc2 leave move check1 commit2 commit1 show
permutation rr1 rr2 leave move check1 commit2 commit1 show
permutation ser1 ser2 leave move check1 commit2 commit1 show
