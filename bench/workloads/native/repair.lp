% erase(Customer). order(Id, Customer). line(Id, Order).
delete(customer(C)) :- erase(C).
delete(order(O)) :- order(O, C), delete(customer(C)).
delete(line(L)) :- line(L, O), delete(order(O)).

#minimize { 1, X : delete(X) }.
#show delete/1.
